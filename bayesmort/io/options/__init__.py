"""Every reading option, declared once.

The readers' signatures and docstrings, and the command's flags, are made from these declarations.
"""
