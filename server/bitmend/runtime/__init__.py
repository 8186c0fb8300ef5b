"""trio tasks that give the state machines their time, their sockets and their share of memory."""
