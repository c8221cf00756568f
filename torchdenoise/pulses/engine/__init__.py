"""One fit that triggers, measures and judges pulses. Its model is

    diff(stream) = Σ amplitude · shape(t − time) + autoregressive noise · level(t)

``learning.learn`` makes a model from data, ``finding.find`` fits its transients, and ``finding.subtract`` takes them
out. All times are in samples.
"""
