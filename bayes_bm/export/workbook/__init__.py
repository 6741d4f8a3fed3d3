"""A rater as a workbook with live formulas."""
