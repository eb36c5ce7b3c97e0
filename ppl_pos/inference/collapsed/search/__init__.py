"""The search that moves whole classes, under a likelihood simpler than the program's."""
