"""The networks of ``general-1``, ``bdl``, ``slt`` and stored models like them.

They encode, decode and pass gradients, but no recipe trains them. What they compute is frozen.
"""
