"""Result files, their journals and their locks."""
