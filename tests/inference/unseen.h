/* A library that `polder cc` does not get to see. */
void *unseen_pass(void *pointer);
/* Keeps the pointer, and returns the one that it kept before. */
void *unseen_swap(void *pointer);
void *unseen_call(void *(*function)(void *), void *pointer);
