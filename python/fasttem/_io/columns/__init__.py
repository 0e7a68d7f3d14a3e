"""What every format is read into: named columns, their times and units, and the options."""
