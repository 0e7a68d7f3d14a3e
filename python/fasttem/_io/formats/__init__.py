"""File formats, one module each. Plain arrays go in and out; machines are unknown here.

A format is one module in `python/fasttem/_io/formats`. It turns a file into named columns, and
knows no machine. Layouts, units, edges, signs and `fasttem info` then work as for any table.
`keysight.py` is a short example for text, and `saleae_binary.py` for binary data.

1. End the module with `FORMAT = Format(...)`, from `_io/format.py`. Its `recognises` tells whether
   an `InputFile` is of this format, by its first bytes, its first lines, or the names in its
   archive or folder. `read` gives a `Table`, whose `blocks` gives some rows at a time. Set what the
   format knows: the `axis` of times with its unit, and the `logic` and `analogue` lines. A kind of
   text starts from `open_text`. A format that is written also has `suffixes`, and `write_rows` for
   spikes or `write_samples`.
2. Import it in `registry.py`, and put it in `FORMATS`. The first format that recognises a file
   reads it.

Apart from tests and docs, most formats touch only those two files. VCD and SPICE raw also have a
size in `_limits.py`, and a loop in `cpp/src/scan` with its header, its binding and a line in
`_core.pyi`.

An option for tables is one field of `TableOptions`, which gives its keyword and its flag.
"""
