// SPDX-License-Identifier: GPL-2.0

//! A client of QEMU's monitor protocol.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail};
use harness::Result;
use serde_json::{Value, json};

const ANSWER_LIMIT: Duration = Duration::from_secs(120);

pub struct Qmp {
    socket: UnixStream,
    answers: Receiver<Value>,
}

impl Qmp {
    /// Takes over `socket`. `on_event` gets each event's name and data, on another thread.
    pub fn new(
        socket: UnixStream,
        on_event: impl Fn(&str, &Value) + Send + 'static,
    ) -> Result<Self> {
        let lines = BufReader::new(socket.try_clone()?)
            .lines()
            .map_while(std::io::Result::ok);
        let (sender, answers) = mpsc::channel();
        thread::spawn(move || {
            for message in lines.filter_map(|line| serde_json::from_str::<Value>(&line).ok()) {
                if let Some(event) = message["event"].as_str() {
                    on_event(event, &message["data"]);
                } else if message.get("QMP").is_none() && sender.send(message).is_err() {
                    break;
                }
            }
        });
        let qmp = Self { socket, answers };
        qmp.run("qmp_capabilities", json!({}))?;
        Ok(qmp)
    }

    /// Runs a command and returns its result.
    pub fn run(&self, command: &str, arguments: Value) -> Result<Value> {
        let arguments = if arguments.is_null() {
            json!({})
        } else {
            arguments
        };
        let line = format!(
            "{}\n",
            json!({ "execute": command, "arguments": arguments })
        );
        (&self.socket)
            .write_all(line.as_bytes())
            .context("QEMU has gone")?;
        let answer = self.answers.recv_timeout(ANSWER_LIMIT);
        let mut answer = answer.with_context(|| format!("QEMU did not answer {command}"))?;
        if let Some(why) = answer["error"]["desc"].as_str() {
            bail!("{command}: {why}");
        }
        Ok(answer["return"].take())
    }
}
