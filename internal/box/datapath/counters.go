package datapath

// The datapath adds these counters to those of package translate.
//
// icmp_sent counts ICMP errors that the daemon sent.
//
// icmp_rate_limited counts ICMP errors that the daemon did not send because of its rate limit.
//
// drop_queue_full counts packets that arrived faster than the daemon read them, or than the kernel segmented
// them for tc.
//
// drop_send_failed counts packets that the kernel would not take back from the daemon.
