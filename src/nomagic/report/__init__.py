"""Results as people read them: text summaries and plots."""
