"""The counts and the survey on one timeline, and the usual flows that they show."""
