"""Compiling, processor instructions, threads and mapped arrays."""
