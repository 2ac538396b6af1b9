"""Each library's table, as the columns that `frame.py` checks and reads."""
