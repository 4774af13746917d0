/* The list of the process's sessions. Its lock is taken before a session's. */
#include "session.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct session *first;

void pol__nats_register(struct session *session)
{
    pthread_mutex_lock(&lock);
    session->next = first;
    if (first)
        first->link = &session->next;
    session->link = &first;
    first = session;
    pthread_mutex_unlock(&lock);
}

void pol__nats_unregister(struct session *session)
{
    pthread_mutex_lock(&lock);
    *session->link = session->next;
    if (session->next)
        session->next->link = session->link;
    pthread_mutex_unlock(&lock);
}

void pol__nats_probe_all(void)
{
    pthread_mutex_lock(&lock);
    for (struct session *session = first; session; session = session->next) {
        session_lock(session);
        if (!session->closing && !session->probed_at) {
            session->probed_at = pol__nats_now();
            session_wake_thread(session);
        }
        session_unlock(session);
    }
    pthread_mutex_unlock(&lock);
}
