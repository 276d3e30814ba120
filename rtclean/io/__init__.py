"""Files to and from `mne.io.Raw`."""
