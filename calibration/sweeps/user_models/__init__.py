"""Models as users write them. Each file stands alone, so that it can be copied beside a problem's config."""
