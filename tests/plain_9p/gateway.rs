//! Gateways that end with their test.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Cluster, wait_for};

pub struct Gateway {
    process: Child,
    pub address: SocketAddr,
}

impl Gateway {
    /// On a free port of loopback.
    pub fn start(cluster: &Cluster, flags: &[&str]) -> Self {
        Self::start_on(cluster, "127.0.0.1:0", flags)
    }

    pub fn start_on(cluster: &Cluster, listen: &str, flags: &[&str]) -> Self {
        let mut command = cluster.command(&["serve", "9p", "--listen", listen]);
        let mut process = command.args(flags).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let address = line.trim().strip_prefix("serving 9P on ").expect("it did not start");
        Self { address: address.parse().unwrap(), process }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.process)
    }

    pub fn end_with(mut self, signal: Signal) -> ExitStatus {
        kill_process(self.pid(), signal).unwrap();
        wait_for("the gateway's exit", || self.process.try_wait().unwrap())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
