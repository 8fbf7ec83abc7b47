"""The neural codec as one module: `module`. Its saving, its live form and its relaxation."""
