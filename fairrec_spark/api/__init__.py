"""The one front door: `FairRec`, the work behind each of its methods, and what they return."""
