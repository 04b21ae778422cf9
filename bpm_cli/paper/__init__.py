"""The paper's experiments, run again and set beside its published figures: `bpm report`."""
