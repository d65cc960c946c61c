"""A file for each format. Those of text have `layout`, which tells how a file is written, `preview` and `frame`."""
