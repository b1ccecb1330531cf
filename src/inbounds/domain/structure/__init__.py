"""What a table's columns owe each other: formulas, linear relations and calendars."""
