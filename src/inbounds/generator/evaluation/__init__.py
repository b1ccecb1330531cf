"""Metrics, the certificate, and what an evaluation measures."""
