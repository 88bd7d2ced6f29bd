"""Sparse matrices: their structure, products, projections and QR."""
