"""The models as users hold them, which can also be saved, streamed, plotted and exported."""
