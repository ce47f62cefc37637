"""The methods. Each owns a short loop, and knows nothing of statuses or of the others."""
