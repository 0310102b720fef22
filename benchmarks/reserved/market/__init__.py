"""Reserved families with tables, dated events, reflecting walls and barriers that move."""
