"""Spreadsheets' own formats, one file each."""
