"""Ask and tell, for checks that Python cannot call: batches go out as tables, and results come back.

A table may come back through a spreadsheet: reordered, rounded, partly filled in, or twice. It is
read (`told`), each row is traced to its design (`placing`), and its results join those that the
design has (`readings`, `intake`). `requests` knows what is out, and `exchange` is the way in.
"""
