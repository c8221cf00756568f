path: null
target: null
aux: null
fs: null
# For sensors on another digitiser: find their offset, of up to max_offset seconds, and their drift.
align: false
max_offset: 120

# For files that do not describe themselves: see docs/formats.md.
format: null
layout: auto
names: null
dtype: null
channels: null
header_bytes: 0
delimiter: null
decimal: null
encoding: null
time_unit: null
day_first: null
max_gap: 8
time_column: null
channel_column: null
gain: null
states: null
