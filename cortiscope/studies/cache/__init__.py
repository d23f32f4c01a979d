"""The disk cache from which training streams its windows and features. See docs/size.md."""
