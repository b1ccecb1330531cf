"""Metrics, the certificate, plots and the report."""
