"""The vlbr command."""
