"""The certificate: it measures a point afresh, tries to refute it, and gives the status."""
