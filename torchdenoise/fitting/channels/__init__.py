"""What a fit learns of all channels before any filter: their pulses, their crosstalk and their neighbours."""
