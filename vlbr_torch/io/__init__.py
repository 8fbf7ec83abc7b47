"""Text files, tables, folders, outputs, stored models and trust in users' classes."""
