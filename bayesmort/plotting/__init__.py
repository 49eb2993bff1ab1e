"""What all figures and reports share: the style, the page elements, and what a model adds."""
