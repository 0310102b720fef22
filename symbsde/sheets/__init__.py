"""Tables in CSV files and workbooks, as people keep them. It knows nothing of BSDEs.

`reading.py` finds the table in any such file and reads its columns, `numerals.py` says what a cell's number
is, `summaries.py` knows a row of totals, and `saving.py` writes rows. `workbook.py` opens .xlsx.
"""
