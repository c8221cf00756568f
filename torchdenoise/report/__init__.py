"""Figures, tables, the HTML report and TensorBoard runs."""
