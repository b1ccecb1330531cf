"""Recognising a checker, so that a run folder is never resumed with another one."""
