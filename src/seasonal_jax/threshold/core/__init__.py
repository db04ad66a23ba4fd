"""What every algorithm for R0 and the growth rate implements."""
