# @package _global_
# For simulate: a folder with a calibration run of three calorimeters, three physics runs and their true events.
scenario: campaign
