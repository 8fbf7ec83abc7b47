"""The test sets, and the README's table of word error on them."""
