"""What the picks show before anything is learned: whether there are particles, their rough size, and the picker."""
