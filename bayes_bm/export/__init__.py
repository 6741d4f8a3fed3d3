"""The price as tables, and those as a workbook, an SQL query and JSON."""
