"""From a message to bytes and back. ``docs/format.md`` specifies the bytes.

Start at `coder.Coder`. It passes the common layers (``layers/``) and then the detail codes
(``detail/``) to a range coder (``entropy/``), and puts a header in front (``container.py``).
``live/`` sends the same layers in packets. ``batches.py`` codes many files at once, mostly in C.
"""
