//! One suite for every fabric, and then what is peculiar to each.

mod failures;
mod fairness;
mod flow;
#[path = "../../../tools/guest.rs"]
mod guest;
mod rig;
mod shapes;
mod tcp_frames;

/// Makes a test of each case, which `$run` gives a rig.
macro_rules! suite {
    ($run:expr) => {
        suite! { $run;
            shapes::messages_of_every_size_arrive_intact
            shapes::payloads_of_thousands_of_segments_arrive_intact
            shapes::a_message_over_the_limits_is_refused_unsent
            flow::replies_find_their_calls_in_any_order
            flow::calls_beyond_the_limit_wait_and_keep_their_order
            flow::many_connections_share_a_server
            flow::an_empty_pool_holds_up_only_its_own_callers
            flow::a_caller_may_keep_more_replies_than_its_pool_holds
            flow::servers_with_full_pools_can_call_each_other
            failures::an_abandoned_call_keeps_its_place_until_the_reply
            failures::closing_in_mid_transfer_fails_the_calls_and_spares_others
            failures::a_reply_over_its_limit_ends_that_connection
            failures::a_session_error_ends_that_connection
            failures::a_session_outlives_its_connection_until_its_last_call
            failures::connections_reconnect_to_a_restarted_server
            failures::an_idle_caller_learns_that_its_server_has_gone
        }
    };
    ($run:expr; $($module:ident::$case:ident)*) => {
        $(#[test]
        fn $case() {
            $run(crate::$module::$case);
        })*
    };
}

// Below the macro, which it uses.
mod in_guest;

mod tcp_on_io_uring {
    suite!(|case| crate::rig::over_tcp(penstock_runtime::Backend::IoUring, case));
}

mod tcp_on_epoll {
    suite!(|case| crate::rig::over_tcp(penstock_runtime::Backend::Epoll, case));
}

mod memory {
    suite!(crate::rig::in_memory);
}

mod auto {
    use std::net::Ipv4Addr;

    use penstock_transport::{Fabric, Preference};

    use crate::rig::{self, Node};

    #[test]
    fn loopback_is_served_over_tcp_with_a_reason() {
        rig::on_a_shard(async {
            let node = Node::open(Preference::Auto, Ipv4Addr::LOCALHOST.into());
            let route = rig::echo_route(&node, &node).await;
            assert_eq!(route.fabric, Fabric::Tcp);
            assert!(route.fallback_reason.unwrap().contains("RDMA"));
        });
    }

    #[test]
    fn a_preference_reads_in_any_case_and_an_unknown_one_lists_the_choices() {
        assert_eq!("RDMA".parse(), Ok(Preference::Rdma));
        assert_eq!(Preference::default().to_string(), "auto");
        let error = "udp".parse::<Preference>().unwrap_err().to_string();
        assert_eq!(error, "unknown transport \"udp\": use auto, rdma or tcp");
    }
}
