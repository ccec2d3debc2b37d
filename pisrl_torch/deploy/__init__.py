"""Using a saved policy: acting, scoring and export."""
