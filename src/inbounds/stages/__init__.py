"""The steps of `fit`, in order: admission, stage one, stage two and certification."""
