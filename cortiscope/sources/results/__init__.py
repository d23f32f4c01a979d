"""What each analysis found, as tables, sentences and MNE's source estimates."""
