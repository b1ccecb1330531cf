"""The user's check: functions, programs, workers, and ask and tell."""
