"""Where fMRI, NIRS or an earlier estimate shows the cortex to be active."""
