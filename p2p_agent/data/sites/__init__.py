"""How sites with files of their own come to prepare their rows alike."""
