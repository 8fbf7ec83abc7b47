"""The layers that every model sends alike: phones, timing, prosody and the voice.

Each ``code_`` function describes its layer once, for writing and for reading. It takes a `Channel`
and the ``source`` values to send, and returns the values that were sent. A reader has no source, so
it passes an empty or a blank one, whose values the channel ignores.
"""
