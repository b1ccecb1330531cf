"""The one way to the checker, with its ledger; and known sets."""
