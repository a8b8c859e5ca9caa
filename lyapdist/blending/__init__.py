"""Models between simulations at different Reynolds numbers."""
