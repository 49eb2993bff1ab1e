"""The style and the page elements that all figures and reports share."""
