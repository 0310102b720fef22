"""Tables in CSV files and workbooks, as people keep them. It knows nothing of BSDEs.

`reading.py` finds the heading and the rows of any such file, `numerals.py` says what a cell's number is,
and `saving.py` writes rows. `workbook.py` has what is particular to reading .xlsx.
"""
