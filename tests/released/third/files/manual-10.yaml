capacity: 10Mbit/s
fat_tree: {k: 4}
