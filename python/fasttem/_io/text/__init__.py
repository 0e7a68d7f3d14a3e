"""Text tables, on which the formats of instruments and simulators build."""
